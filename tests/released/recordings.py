"""Reads a small recording back into the flows that were written."""

import math
from unittest.mock import patch

from flowround_controller import recorded_flows
from flowround_controller.recorded_flows import RecordedFlow, parse_links, read_rows


@patch.object(recorded_flows, "READ_COLUMNS", RecordedFlow._fields)
def read_recording(path):
    def value(name, cell):
        if isinstance(cell, str):
            return parse_links(cell) if name == "links" else cell or None
        return None if math.isnan(cell) else int(cell) if cell.is_integer() else cell

    return [
        RecordedFlow(*map(value, RecordedFlow._fields, row))
        for rows in read_rows(path)
        for row in rows.itertuples(index=False)
    ]
