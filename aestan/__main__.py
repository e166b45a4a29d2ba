from aestan.cli.main import main

main()
