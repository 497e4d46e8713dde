"""From a table to channels in bmsgen's units and sign, row for row."""
