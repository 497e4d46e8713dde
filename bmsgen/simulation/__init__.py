"""The float model, run open loop and compared with measurements."""
