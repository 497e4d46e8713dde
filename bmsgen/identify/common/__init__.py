"""What the methods share. A method's package imports from here, and from no other method."""
