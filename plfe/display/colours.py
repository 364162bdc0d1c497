"""The colours that every picture shares."""

LAND = "#c9c4b9"
WATER = "#dcebf5"
INK = "#30343b"

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
KINDS = {
    "rect": "#a9d5f0",
    "mesh": "#a9d5f0",
    "coast": "#e69f00",
    "left": "#0072b2",
    "right": "#009e73",
    "top": "#e69f00",
    "bottom": "#cc79a7",
    "cut": "#d55e00",
}
