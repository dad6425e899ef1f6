"""Pictures of runs: a PNG (`picture`), and a page in the browser (`server`, which needs Bokeh)."""
