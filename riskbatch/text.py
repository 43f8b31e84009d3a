"""Users' text made safe to show, on a page or in a terminal."""


def printable(text: str, longest: int = 1000) -> str:
    """The text with its control and direction marks spelt out, and its middle cut out if it passes `longest`."""
    text = "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
    return text if len(text) <= longest else f"{text[: longest // 2 - 1]}...{text[2 - longest // 2 :]}"
