from ppl_pos.cli.commands import main

main()
