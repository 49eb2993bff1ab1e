import pandas as pd

import bayesmort as bm


def test_a_schemes_extract_is_a_list_of_lives():
    extract = pd.DataFrame(
        {
            "Date of birth": "1950-01-01",
            "Entry date": "2010-01-01",
            "Status": ["Pensioner", "Deferred", "Deceased"],
            "Date of death": [None, None, "2011-01-01"],
            "Annual pension": [2005, 9000, 12_000],
            "Spouse DOB": "1953-06-30",
        }
    )
    data = bm.read_records(extract, window=(2010, 2011))
    assert data.deaths.sum("age").values.tolist() == [0, 1]
    assert data.exposure.sum("age").values.round(2).tolist() == [3, 2]
