from pdcomp.core.models.compass import search


def test_the_search_walks_to_the_lowest_point_and_tries_none_twice():
    tried = []

    def loss(point):
        tried.append(point)
        return (point[0] - 3) ** 2 + (point[1] + 5) ** 2 + 7

    moves = [
        lambda p: [(p[0] + step, p[1]) for step in (-1, 1)],
        lambda p: [(p[0], p[1] + step) for step in (-1, 1)],
    ]
    assert search((0, 0), moves, loss, 0.5) == ((3, -5), 7)
    assert len(tried) == len(set(tried))
    assert search((0, 0), moves, loss, 100)[0] == (1, -1)
