"""The `mpnb` command. Its Python interface is not public."""
