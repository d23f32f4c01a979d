"""How to find out whether a score rests on what was flagged as an artefact."""

from collections.abc import Sequence

from cortiscope.reports.parts.page import Section


def remedy_section(settings: Sequence[str]) -> list[Section]:
    """Return nothing if there are no `settings` that leave something out."""
    if not settings:
        return []
    text = (
        "A flag is a suspicion, and no proof. To test it, train again without what is flagged, by "
        "running this in the folder of this report. If the score holds and nothing is flagged, the "
        "model can do without. If it falls, the model needed the artefact, or brain activity that "
        "went with it."
    )
    quoted = " ".join(f'"{own}"' for own in settings)
    code = f"cortiscope train --config-name config.yaml out=unflagged {quoted}"
    return [Section("Does it need what is flagged?", text, code=code)]
