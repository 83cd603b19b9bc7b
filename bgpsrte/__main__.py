from bgpsrte.cli.main import main

main(prog_name="bgpsrte")
