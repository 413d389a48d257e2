from rsqp_filter.search import FilterSearch

from rsqp.testing import check_strategy


def test_the_filter_conforms():
    check_strategy(FilterSearch)
