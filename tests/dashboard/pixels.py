"""Reading what a chart has drawn."""

ACCENT, SOFT = "0b7a6b", "556373"


def colours(chart):
    """How many pixels of each strong colour a chart has."""
    return chart.locator("canvas").evaluate(
        """(canvas) => {
          const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data, found = {};
          for (let n = 0; n < data.length; n += 4) {
            const key = [0, 1, 2].map((k) => data[n + k].toString(16).padStart(2, "0")).join("");
            if (data[n + 3] === 255) found[key] = (found[key] ?? 0) + 1;
          }
          return found;
        }"""
    )
