from annsvc.cli import main

main(prog_name="annsvc")
