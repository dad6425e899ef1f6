"""Text from a file, made safe to show."""


def printable(value: object) -> str:
    """Replace control characters, so that they cannot break a line or send terminal escapes."""
    text = str(value)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
