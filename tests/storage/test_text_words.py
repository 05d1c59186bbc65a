"""Which words match, against Unicode's own tables and Snowball's own stemmers."""

import sys
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import regex
import Stemmer

from annsvc.errors import FailedPrecondition, InvalidArgument
from annsvc.inputs.languages import LANGUAGES, check_language
from annsvc.storage.text_scores import Query
from annsvc.storage.text_words import MAX_FORMS, OR, words

EVERY = "".join(map(chr, range(sys.maxunicode + 1)))
ASSIGNED = [each for each in regex.findall(r"[^\p{Cn}\p{Co}\p{Cs}]", EVERY) if unicodedata.category(each) != "Cn"]


def finds(query, text, language=""):
    held = [set(word.split(OR)) for word in words(text, language)]
    return any(
        all(held[start + at] & set(word.split(OR)) for at, word in enumerate(term))
        for term in Query(query, language).lookups
        for start in range(len(held) - len(term) + 1)
    )


def alike(first, second, language=""):
    return finds(first, second, language) and finds(second, first, language)


def test_no_invisible_character_hides_a_word():
    invisible = regex.findall(r"\p{Default_Ignorable_Code_Point}", EVERY)
    assert len(invisible) > 4000
    assert [each for each in invisible if not alike("kettle", f"{each}ket{each}tle{each}")] == []


def test_the_digits_of_every_script_are_the_same():
    digits = [each for each in ASSIGNED if each.isdecimal()]
    assert len(digits) > 600
    assert [each for each in digits if words(f"e{each}{each}") != [f"e{int(each)}{int(each)}"]] == []


@pytest.mark.parametrize(
    ("script", "word"), [("ARABIC", "كتب"), ("HEBREW", "ספר"), ("SYRIAC", "ܟܬܒ"), ("COMBINING (?!KATAKANA)", "word")]
)
def test_accents_and_optional_vowels_may_be_left_out(script, word):
    marks = [each for each in ASSIGNED if each <= "\uffff" and unicodedata.category(each) in ("Mn", "Me")]
    marks = [each for each in marks if regex.match(script, unicodedata.name(each)) and each.casefold() == each]
    marks = [each for each in marks if not regex.search("DEVANAGARI", unicodedata.name(each))]
    assert len(marks) > 20
    assert [each for each in marks if words(word[0] + each + word[1:]) != [word]] == []


def test_wide_narrow_styled_and_positional_forms_are_their_letters():
    tags = "<wide>", "<narrow>", "<font>", "<initial>", "<medial>", "<final>", "<isolated>"
    forms = [each for each in ASSIGNED if unicodedata.decomposition(each).startswith(tags)]
    assert len(forms) > 2000
    assert [each for each in forms if words(each) != words(unicodedata.normalize("NFKC", each))] == []


@pytest.mark.parametrize("language", ["", "english", "arabic", "persian", "turkish"])
@pytest.mark.parametrize(
    "spellings",
    [
        "كوه کوه ڪوه كـــوه ﻛﻮﻩ کوہ كوھ",
        "علي علی على علے",
        "مدرسة مدرسه مدرسۃ مدرسۀ",
        "الله ٱلله أَلله إلله ﷲ",
        "کتاب\u200cها کتابها",
        " ".join(f"м{mark}яч" for mark in "'’‘ʼʻʹ`´′＇ꞌ"),
        "ג'ירפה ג׳ירפה",
        "װאס וואס",
        "ज़रूर जरूर",
        "हँसी हंसी",
        "അവൻ അവന്\u200d",
        "হঠাৎ হঠাত্\u200d",
        "Đakovo Ðakovo dakovo",
        "ştiinţă știință stiinta",
        "ɗanɓa danba",
        "ışık IŞIK isik İSİK",
        "1\ufe0f\u20e3 ① ❶ ๑ 1",
    ],
)
def test_spellings_from_different_keyboards_match(spellings, language):
    spellings = spellings.split()
    for spelling in spellings:
        assert all(finds(spelling, other, language) for other in spellings)
        assert "\u200c" in spelling or len(words(spelling)) == len(words(spellings[-1]))


@pytest.mark.parametrize("pair", ["كتب كتاب", "گل كل", "پر بر", "किताब कुतुब", "かき がき", "ข้าว ขี่", "345 346"])
def test_letters_and_marks_that_spell_another_word_stay(pair):
    assert not finds(*pair.split())


def test_an_invisible_break_also_parts_words():
    for mark in "\u200b\u200c":
        assert all(alike(f"data{mark}base", other) for other in ("data", "base", "database", "data base"))


@pytest.mark.parametrize("dash", "-‐‑‒–−－")
def test_any_short_dash_joins_words(dash):
    assert Query(f"SKU{dash}12", "").lookups[0] == ("sku", "12")


@pytest.mark.parametrize(
    ("language", "forms"),
    [
        ("english", "connect connected CONNECTIONS"),
        ("french", "aimer aimées aimât"),
        ("german", "Häuser Haus HAUSES"),
        ("spanish", "canción canciones"),
        ("russian", "красивый красивая КРАСИВОЙ"),
        ("turkish", "kitap kitapları KİTAPLARI"),
        ("greek", "ΟΔΟΣ οδούς"),
        ("persian", "کتاب کتابها كتابهاي"),
    ],
)
def test_the_forms_of_a_word_match_under_its_language_only(language, forms):
    first, *others = forms.split()
    assert all(alike(first, other, language) and not finds(first, other) for other in others)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_language_adds_its_stemmer_s_matches_and_loses_none(language):
    stemmer = Stemmer.Stemmer(language)
    for word in "informações aimées häusern kitapları красивый ανθρώπων المكتبات लड़कियों mężczyźni running".split():  # noqa: SIM905
        assert alike(word, stem := stemmer.stemWord(word), language) or stemmer.stemWord(stem) != stem
        assert alike(word, words(word)[0], language)


def test_any_text_has_as_many_words_in_every_language_and_finds_itself():
    rng, usual = np.random.default_rng(0), list("aeİIßs -_.|·\u200b\u200c\u0301\u0345\u064e\u0640ه北か\u3099\ud800")
    for _ in range(1500):
        pools = [usual if rng.random() < 0.7 else ASSIGNED for _ in range(rng.integers(1, 9))]
        text, language = "".join(pool[rng.integers(len(pool))] for pool in pools), str(rng.choice(LANGUAGES))
        stemmed = words(text, language)
        assert len(stemmed) == len(words(text)), ascii(text)
        assert all(0 < len(forms := word.split(OR)) <= MAX_FORMS and all(forms) for word in stemmed), ascii(text)
        assert len(Query(text, language).lookups) == len(Query(text, "").lookups), ascii(text)
        assert finds(text, text, language) == bool(stemmed), ascii(text)


def test_threads_stem_at_once():
    texts = [f"{stem}ing {stem}ed {stem}s " * 2000 for stem in ("walk", "jump", "paint", "connect")]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda text: set(words(text, "english")), texts))
    assert found == [{"walk"}, {"jump"}, {"paint"}, {"connect"}]


def test_an_unknown_language_is_refused_with_the_known_ones():
    assert [check_language(name) for name in ("", "english")] == ["", "english"]
    for name in ("English", "en", 7, None, ["english"]):
        with pytest.raises(InvalidArgument, match="dutch, english, "):
            check_language(name)
    with pytest.raises(FailedPrecondition, match="cannot stem klingon"):  # As a later release might have stored.
        words("text", "klingon")
