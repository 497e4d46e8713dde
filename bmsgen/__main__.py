from bmsgen.cli import main

main(prog_name="bmsgen")
