"""What comes before the scores of a study of words."""

from typing import Any

from cortiscope.training.words.controls import MICROPHONE


def word_verdict(metrics: dict[str, Any]) -> str:
    """Return an opening sentence if a check shows that the scores need not be the brain's."""
    if "asynchronous" in metrics and (metrics["confounds"] or MICROPHONE in metrics["flags"]):
        return "This study is no evidence of decoding words from the brain. "
    return ""
