from recon_cli.main import main

main()
