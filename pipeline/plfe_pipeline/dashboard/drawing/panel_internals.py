"""All that the dashboard uses of Panel's private interface."""

from typing import Any

import panel as pn


class TextOnlyPane(pn.pane.HTML):
    """HTML whose updates send the text alone.

    Panel would send the styles again too, and in a notebook as links to its CDN. No public option
    stops that.
    """

    def _update(self, ref: str, model: Any) -> None:
        model.text = self._get_properties(model.document)["text"]
