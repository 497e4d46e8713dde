"""The method `ct-laguerre`: two constant RC branches, identified in continuous time."""
