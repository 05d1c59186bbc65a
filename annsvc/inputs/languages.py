"""The languages whose words keyword search can stem.

They are listed here, and not asked of Snowball's library, so that a client and a server accept the same names, and a
client never loads the library. Its oldest supported release has them all.
"""

from annsvc.errors import InvalidArgument

LANGUAGES = (
    *("arabic", "armenian", "basque", "catalan", "czech", "danish", "dutch", "english", "esperanto", "estonian"),
    *("finnish", "french", "german", "greek", "hindi", "hungarian", "indonesian", "irish", "italian", "lithuanian"),
    *("nepali", "norwegian", "persian", "polish", "portuguese", "romanian", "russian", "serbian", "sesotho"),
    *("spanish", "swedish", "tamil", "turkish", "yiddish"),
)


def check_language(name: object) -> str:
    """The name of a language, or "" for none."""
    if not isinstance(name, str) or (name and name not in LANGUAGES):
        raise InvalidArgument(f'text_language must be "" for none, or one of {", ".join(LANGUAGES)}; not {name!r:.40}')
    return str(name)
