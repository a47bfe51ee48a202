from cellgauge_cli.main import main

main()
