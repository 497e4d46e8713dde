"""Every on-board algorithm in plain floats: gauge/X.py is the specification of c_runtime/bmsgen_X.h."""
