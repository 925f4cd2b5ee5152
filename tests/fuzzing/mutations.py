"""Random damage to a good input. Each function takes bytes and a `random.Random`."""

import json
import re

_NUMBERS = ["0", "-1", "1.5", "1,5", "1e308", "1e999", "1e-320", "nan", "-inf", "0x10", "1_0"]
_NUMBERS += [str(2**bits) for bits in (13, 16, 31, 32, 63, 64)] + ["9" * 400, "9" * 5000]
_ODD = [*"{}[]()<>:;,=/\\'\"#&*!|?@%~-+. \t\n\r\0\x1b", "\ufeff", "\xa0", "\u2028", "\udc80"]
_ODD += ["²", "٣", "９", "İ", "×", "“", r"\ud800", r"\u0000", "null", "true", "- ", ": ", "\n  "]
_ODD += ["&a ", "*a", "<<: ", "---\n", "/*", "//", "{}", "[]", '""', "~/", ".json", "2020-01-01"]
_VALUES = [None, True, "", " ", "x", 0, -1, 0.5, 2**64, 10**400, 1e308, float("nan"), float("inf")]
_VALUES += [[], {}, [[]], [None], [{}], {"": None}, [[1], [1, 1]], [[[1]]], "\0.json", "\ud800"]
_WORDS = re.compile(r"[A-Za-z_]+|\d+(?:\.\d+)?|.", re.DOTALL)
_LONGEST = 200_000  # enough to show work that grows with the square of the length


def of_text(content, random, others):
    words = _WORDS.findall(content.decode(errors="surrogateescape")) or [""]
    for _ in range(random.choice((1, 1, 2, 4))):
        at, kind = random.randrange(len(words)), random.randrange(12)
        span = slice(at, at + random.choice((1, 1, 2, 3, 8)))
        piece = "".join(words[span])
        if kind < 3 and (numbers := [n for n, word in enumerate(words) if word[:1].isdigit()]):
            words[random.choice(numbers)] = random.choice(_NUMBERS)
        elif kind < 5:
            words[at] = random.choice(_ODD) + random.choice(("", words[at]))
        elif kind < 9:
            other = _WORDS.findall(random.choice(others).decode(errors="surrogateescape"))
            start = random.randrange(len(other))
            words[span] = ["".join(other[start : start + random.choice((1, 1, 3, 9))])]
        elif kind < 11:
            words[span] = [piece * random.choice((0, 0, 2, 20))]
        else:
            piece = random.choice((piece, random.choice(_ODD), piece + random.choice(_ODD)))
            words[at] += piece * (_LONGEST // (len(piece) + 1))
    return "".join(words).encode(errors="surrogateescape")


def _places(holder):
    for key in list(holder) if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from _places(holder[key])


def of_document(content, random, others):
    """Half of the time, JSON keeps its syntax, so that the damage gets past its parser."""
    if not content.startswith(b'{"') or random.random() < 0.5:
        return of_text(content, random, others)
    data = json.loads(content)
    places = list(_places(data))
    named = [place for place in places if isinstance(place[0], dict)]
    for _ in range(random.choice((1, 1, 2))):
        (holder, key), (other, its_key) = (
            random.choice(random.choice((places, named))) for _ in "ab"
        )
        value = holder[key]
        if isinstance(value, str) and random.random() < 0.5:
            value = of_text(json.dumps(value)[1:-1].encode(), random, others)
            holder[key] = value.decode(errors="surrogateescape")
        else:
            near = [[value], [value] * 3, {"median": value}, other[its_key]]
            holder[key] = json.loads(json.dumps(random.choice(random.choice((_VALUES, near)))))
    return json.dumps(data).encode()


def of_binary(content, random, _):
    data = bytearray(content)
    for _ in range(random.choice((1, 1, 2, 4))):
        width = random.choice((1, 2, 4, 4, 8))
        reach = random.choice((32, 256, len(data)))  # headers come first
        at = random.randrange(min(reach, len(data)))
        at -= at % random.choice((1, 2, 4))
        top = 1 << 8 * width
        edges = [0, 1, top - 1, top // 2, top // 2 - 1, top >> 4, top >> 8, len(data), at]
        number = random.choice([*edges, random.randrange(20), random.randrange(top)]) % top
        data[at : at + width] = number.to_bytes(width, random.choice(("little", "big")))
    return bytes(data[: random.randrange(len(data))] if random.random() < 0.1 else data)
