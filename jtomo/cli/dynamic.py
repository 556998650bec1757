def dynamic() -> None:
    raise NotImplementedError
