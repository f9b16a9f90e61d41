from masterbench.cli import main

main()
