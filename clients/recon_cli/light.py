"""The command of liverecon-client, which says what to install for the parts that it lacks."""

import sys


def main() -> None:
    try:
        from recon_cli import main as commands

        commands.main()
    except ModuleNotFoundError as error:
        needed = "liverecon, in place of liverecon-client" if "recon_" in str(error.name) else "liverecon-client[files]"
        sys.exit(f"error (extra_missing): this command needs {error.name}; install {needed}")
