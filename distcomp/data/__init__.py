"""Sources of rows. A source is accepted wherever a model or a level takes an array."""

from distcomp.core.source import Source
from distcomp.data.files import from_files
from distcomp.data.generated import factor_returns, generated, simulator
from distcomp.data.given import from_table

__all__ = ["Source", "factor_returns", "from_files", "from_table", "generated", "simulator"]
