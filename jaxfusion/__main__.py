"""`python -m jaxfusion`."""

from jaxfusion.cli import main

if __name__ == "__main__":
    main()
