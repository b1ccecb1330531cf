from inbounds.cli import main

main(prog_name="inbounds")
