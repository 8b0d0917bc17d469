"""`python -m bokehbench`, which is also how torchrun starts it."""

from bokehbench.cli import main

if __name__ == "__main__":
    main()
