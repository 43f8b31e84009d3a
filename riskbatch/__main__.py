"""`python -m riskbatch`, which is the command `riskbatch`."""

from riskbatch.cli.main import main

if __name__ == "__main__":
    main()
