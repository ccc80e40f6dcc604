import pandas as pd


class Plots:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
