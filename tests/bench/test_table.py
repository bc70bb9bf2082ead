from bench.table import Table


def test_a_table_beside_another_shows_both_figures_and_their_ratio():
    own = Table("t", [{"Case": "plain", "Meters": 10, "µs": 5.5, "Lost": 3}])
    other = Table("t", [{"Case": "plain", "Meters": 10, "µs": 5.0, "Lost": 0}])
    assert str(own.beside(other)).endswith("| plain | 10 | 5.50 / 5.00 = 1.10 | 3 / 0 |")


def test_several_rounds_give_the_median_of_each_figure():
    rounds = [Table("t", [{"Case": "plain", "µs": each}]) for each in (9.0, 5.0, "too few", 6.0)]
    assert Table.median(rounds).rows == [{"Case": "plain", "µs": 6.0}]
