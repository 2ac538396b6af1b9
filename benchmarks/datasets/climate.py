"""Two fields from Debian's ferret-datasets, as xarray arrays with time as their first axis.

winds   monthly mean zonal wind at the surface, 1982 to 1992; US Navy, through NOAA
ocean   temperature by month and depth, with land missing; NOAA's World Ocean Atlas
"""

import xarray as xr

from benchmarks.cache import package_file


def winds() -> xr.DataArray:
    """132 months × 73 latitudes × 144 longitudes, float32."""
    return _read("monthly_navy_winds.cdf", "UWND", ("time", "lat", "lon"), decode_times=True)


def ocean() -> xr.DataArray:
    """12 months × 19 depths × 90 latitudes × 180 longitudes, float32. Its time is in hours."""
    dims = "time", "depth", "lat", "lon"
    return _read("ocean_atlas_subset.nc", "TEMP", dims, decode_times=False)


def _read(file: str, name: str, dims: tuple[str, ...], *, decode_times: bool) -> xr.DataArray:
    path = package_file("ferret-datasets", f"usr/share/ferret-vis/data/{file}")
    with xr.open_dataset(path, decode_times=decode_times) as dataset:
        field = dataset[name].load()
    return field.rename(dict(zip(field.dims, dims, strict=True)))
