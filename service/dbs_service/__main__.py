"""`python -m dbs_service` is the `dbsmooth` command."""

from dbs_service.cli import main

if __name__ == "__main__":
    main()
