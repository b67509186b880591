"""The `airlane` command. Each module defers its heavy imports so that `--help` stays quick."""
