from flowround.cli import main

main()
