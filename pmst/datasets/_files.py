"""Find the pinned upstream files, in `PMST_DATA` or by download, and open them."""

import hashlib
import importlib
import os
import warnings
from pathlib import Path
from typing import Any

from pmst._errors import DataError

HOST = "https://raw.githubusercontent.com"
_GSTAT = "r-spatial/gstat/2a578765502dd29520dcc3b40af42c953237faa3"
_GEOSPTDB = "cran/geosptdb/2b81d0d698e54de82011c20bdd7ffb34622a44aa"
_GPGP = "cran/GpGp/c5832091cdbf9ff43fed2ab9bce0f0a20d824b22"
_BMSTDR = "cran/bmstdr/1b3328e14e3a85b4880d96b7d2523ac35f095e58"
_STRBOOK = "andrewzm/STRbook/25d6ac6ffe7612a68b3c13ffa2106a3fccf804f6"
_SDMTMB = "cran/sdmTMB/6fb90212ef9ef53ab84e8b5b8849087bf5654683"
_SPDATA = "cran/spData/05793643376e1b7d5ffa451eaf7a904123c5deec"

# File name: (repository and commit, SHA-256).
FILES = {
    "wind.rda": (_GSTAT, "5bda6f100ea3b8228bea6cb30adb1376eedb0a94bbe4bfe693b478ca0322eabb"),
    "DE_RB_2005.rda": (_GSTAT, "c08907f37a3a6a9717b728945265125c0c3895e13d784441134fd93e7a7fa969"),
    "croatia2008.rda": (
        _GEOSPTDB,
        "13360954604b15ae6b9927b94a23a0d1c040d270624fe2e08051cf08f9746d43",
    ),
    "croatia.grid.rda": (
        _GEOSPTDB,
        "522381644661c14de4fc81102db25e2135cb98806f6ef63f1c610593829c08cc",
    ),
    "jason3.RData": (_GPGP, "b866e4bbfa0e8ffa9375c56d0b5e9b82a73760d1806ca6504858febf95646903"),
    "nysptime.rda": (_BMSTDR, "04206ce0ea74d1945c02076e821860876af8eceeef52a8c886c88a60602b01c6"),
    "pcod.rda": (_SDMTMB, "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c"),
    "qcs_grid.rda": (_SDMTMB, "a158d1d3241cfca62b8652c90177ba2789316e812460cf9004f437406ff10a54"),
    "NOAA_df_1990.rda": (
        _STRBOOK,
        "0c2860e02eb784692a08103f21b911a07d2240193bc85aa9e5fb5e77820707ef",
    ),
    "world.gpkg": (_SPDATA, "dbb45f569a8ca92d68c355b1bb1bb9ffeb6698e28c36791c5ec79954319f29b7"),
    "us_states.rda": (_SPDATA, "442eb5051fd3bb4088e6036a10230daa6b24e8c206e5539b1a3672e1a8b0f37a"),
}


def optional(module: str) -> Any:
    """Import what only the data sets need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"The public data sets need {module}: run `pip install pooch rdata geopandas`. "
            "pmst.datasets.simulate_wind() needs none of them."
        ) from error


def locate(name: str) -> Path:
    """Return the path of a file whose checksum is right."""
    source, checksum = FILES[name]
    url = f"{HOST}/{source}/{'inst/shapes' if name.endswith('.gpkg') else 'data'}/{name}"
    folder = os.environ.get("PMST_DATA")
    if folder:
        root = Path(folder).expanduser()
        for path in (root / name, root / "upstream" / name, root / "data" / "upstream" / name):
            if path.is_file():
                if hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
                    raise DataError(f"{path} is damaged or another version. Replace it with {url}.")
                return path
    pooch = optional("pooch")
    try:
        cache = pooch.os_cache("pmst")
        return Path(pooch.retrieve(url, f"sha256:{checksum}", fname=name, path=cache))
    except (OSError, ValueError) as error:
        looked = f"is not in PMST_DATA ({folder})" if folder else "is not cached"
        raise FileNotFoundError(
            f"{name} {looked}, and its download failed ({type(error).__name__}). Save {url} in a "
            "folder and name that folder in the environment variable PMST_DATA, or use "
            "pmst.datasets.simulate_wind(), which needs no files."
        ) from error


def read(name: str) -> dict[str, Any]:
    """Return the R objects in a file, by name."""
    rdata = optional("rdata")
    path = locate(name)
    with warnings.catch_warnings():
        # rdata warns of each R class that it returns as plain slots, which is what we want.
        warnings.simplefilter("ignore", UserWarning)
        return rdata.read_rda(path)
