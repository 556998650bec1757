def times() -> None:
    raise NotImplementedError
