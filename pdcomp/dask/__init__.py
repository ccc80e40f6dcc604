"""``import pdcomp.dask`` gives Dask DataFrames a lazy ``ddf.comp``."""

from pdcomp.extras import require as _require

_dataframe = _require("dask.dataframe", "dask")
_require("distributed", "dask")

from pdcomp.dask.accessor import DaskComp  # noqa: E402

__all__ = ["DaskComp"]

_dataframe.extensions.register_dataframe_accessor("comp")(DaskComp)
