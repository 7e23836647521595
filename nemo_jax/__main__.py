"""`python -m nemo_jax` is `nemo-jax`."""

from nemo_jax._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
