"""`python -m backoff_fw`."""

from backoff_fw._cli.app import main

if __name__ == "__main__":
    main()
