"""From channels to a sound log: time that runs forward, no missing values, and the charge kept across gaps."""
