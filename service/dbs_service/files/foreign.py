"""The formats that are recognised only so that a message can name them."""

import re
from pathlib import Path

from dbs_service.errors import UserError

_TO_GPX = "convert it to GPX, for example with GPSBabel"
_TO_CSV = "export it as CSV"
_TO_GEOJSON = "export its points as GeoJSON or CSV, for example with ogr2ogr"
_UNPACK = "unpack it first"

_BINARY = {
    rb"PK\x03\x04.{26}[^\0]{0,200}\.kml": f"a KMZ file; {_TO_GPX}",
    rb"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack the archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"\x1f\x8b": f"compressed; {_UNPACK}",
    rb"BZh\d1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a": f"a 7-Zip or RAR archive; {_UNPACK}",
    rb".{257}ustar[\0 ]": f"a tar archive; {_UNPACK}",
    rb"PAR1": f"a Parquet file; {_TO_CSV}",
    rb"ARROW1": f"an Arrow or Feather file; {_TO_CSV}",
    rb"Obj\x01": f"an Avro file; {_TO_CSV}",
    rb"\x89HDF|CDF[\x01\x02]": f"an HDF5 or NetCDF file; {_TO_CSV}",
    rb"SQLite format 3\0": f"a GeoPackage or another SQLite database; {_TO_GEOJSON}",
    rb"\0\0\x27\x0a": f"a shapefile; {_TO_GEOJSON}",
    rb"[\x0c\x0e].{7}\.FIT": f"a Garmin FIT file; {_TO_GPX}",
    rb"#ROSBAG|\x89MCAP": f"a ROS bag; {_TO_CSV}",
    rb"%PDF-": "a PDF document; give the data that it was made from",
    rb"\x89PNG|\xff\xd8\xff": "a picture; give the data that it was made from",
    rb"\{\\rtf": "rich text; save it as plain text",
}
_TEXT = {
    r"\A\s*<.*?<(\w+:)?kml\b|\A\s*<kml\b": f"KML; {_TO_GPX}",
    r"<(\w+:)?TrainingCenterDatabase\b": f"a Garmin TCX file; {_TO_GPX}",
    r"\A\s*<(!DOCTYPE )?(?i:html)\b": "an HTML page; download the file itself",
    r"\A\s*<": f"XML, but not GPX; {_TO_GPX}",
    r'"(latitudeE7|semanticSegments|timelineObjects)"': f"a Google Timeline export; {_TO_GPX}",
    r'"type"\s*:\s*"Topology"': f"TopoJSON; {_TO_GEOJSON}",
    r"\A\s*(\[\s*)*[{\[]": f"JSON, but not GeoJSON; {_TO_CSV}",
    r"![A-Z]{2}VD[MO],": "raw AIS (AIVDM) sentences; decode them to CSV first",
    r"\AA\w{3}.*\nHFDTE": f"an IGC flight log; {_TO_GPX}",
    r"RINEX VERSION": "RINEX, which has no fixes; compute them first, for example with RTKLIB",
    r"\A(OziExplorer|Geolife trajectory)": f"an OziExplorer or Geolife PLT file; {_TO_GPX}",
    r"\Aversion https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
    r"\A\s*(#[^\n]*\n\s*)*(version\s*=|\[(site|sensors|smoother)\b)": "a config, not data",
}
_UBX = re.compile(rb"\xb5\x62[\x01\x02\x0a]")
_LOOKED_AT = 8192


def refuse_binary(path: Path, head: bytes) -> None:
    """Stop if a file begins as one of the binary formats does."""
    for pattern, what in _BINARY.items():
        if re.match(pattern, head, re.DOTALL):
            raise UserError(f"{path} is {what}")


def refuse_foreign(path: Path, head: bytes, beginning: str) -> None:
    """Stop if a file that none of the readers takes is of a kind that can be named."""
    if len(_UBX.findall(head[:_LOOKED_AT])) > 1:
        raise UserError(f"{path} is u-blox UBX with no NMEA fixes in it; {_TO_GPX}")
    for pattern, what in _TEXT.items():
        if re.search(pattern, beginning[:_LOOKED_AT], re.DOTALL):
            raise UserError(f"{path} is {what}") from None
    if "\0" in beginning[:_LOOKED_AT]:
        raise UserError(f"{path} is binary, in no format that dbsmooth knows; {_TO_GPX}") from None
