"""The regularisers behind `distcomp.regularizers`, one a file."""
