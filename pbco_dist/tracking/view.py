"""The saved view that a link opens."""


def page(experiment: str, store_tag: str) -> str:
    return ""


def tags(store_tag: str) -> dict[str, str]:
    return {}
