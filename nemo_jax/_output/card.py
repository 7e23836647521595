"""A fit's verdict, facts and notes as HTML, for a notebook and the top of the report."""

from html import escape

from nemo_jax._output import text
from nemo_jax._posterior.result import Result

# Styles are inline and colours translucent, to suit any notebook's theme. The classes keep MathJax
# from reading two dollar signs as a formula.
_VERDICT = "margin:0 0 .6em;padding:.5em .8em;border-left:4px solid {0};background:{0}22"
_CELL = "text-align:left;vertical-align:top;padding:.15em 1em .15em 0;background:none"
_PLAIN = "tex2jax_ignore mathjax_ignore"


def card(result: Result) -> str:
    outcome, _, detail = text.verdict(result).partition(":")
    passed = "#0072B2" if result.approximate else "#009E73"
    style = _VERDICT.format(passed if result.verdict.converged else "#D55E00")
    lines = [*text.facts(result).items(), *(("Note", note) for note in text.notes(result))]
    rows = "".join(
        f'<tr><th scope="row" style="{_CELL}">{_plain(name)}</th>'
        f'<td style="{_CELL}">{_plain(line)}</td></tr>'
        for name, line in lines
    )
    return (
        f'<div class="{_PLAIN}"><p style="{style}"><strong>{_plain(outcome)}:</strong>'
        f'{_plain(detail)}</p><table style="margin:0;border-collapse:collapse">{rows}</table></div>'
    )


def _plain(words: str) -> str:
    """Dollar signs in separate elements cannot pair up, even where the classes are ignored."""
    return escape(words).replace("$", "<span>$</span>")
