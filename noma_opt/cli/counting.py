"""The library's messages for those who count from 1, as MATLAB does."""

import re

_KINDS = "user|stream|receiver|transmitter|cluster|carrier|station"
_PLACES = re.compile(
    rf"""
    (?P<quoted> (?<!\w)'[^'\n]*'(?!\w) | `[^`\n]*` )
    | \b at \  \[ (?P<index> \d+ (?:,\ \d+)* ) \]
    | \b (?:{_KINDS}) \  \d+ \b (?: \ has\ \d+(?=,\ but\ needs) )?   # user 2
    | \b (?:{_KINDS})s \  \d+ (?:,\ \d+)* \ and\ \d+ \b             # clusters 0, 2 and 3
    | \b (?:are|one\ of) \ 0\ to\ \d+ \b                            # the streams are 0 to 5
    | \b (?:{_KINDS})s \ from\ 0 \b                                 # number the users from 0
    """,
    re.VERBOSE,
)


def counted_from(first: int, message: str) -> str:
    """`message`, whose users, streams and the like count from 0, with them counted from `first`."""

    def shifted(text: str) -> str:
        return re.sub(r"\d+", lambda number: str(int(number[0]) + first), text)

    def reworded(match: re.Match[str]) -> str:
        if match["index"]:
            return f"at ({shifted(match['index'])})"
        return match["quoted"] or shifted(match[0])

    return _PLACES.sub(reworded, message) if first else message
