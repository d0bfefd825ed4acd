"""The XDMF description through which ParaView and VisIt read solution.h5."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from lambert_hpc.arrays import Triple
from lambert_hpc.storage import layout


class Entry(NamedTuple):
    """One snapshot of the series."""

    time_s: float
    group: str
    """The path of its fields, which ends with a slash."""
    shape: Triple


def describe(entries: Sequence[Entry]) -> str:
    """Return the XDMF text: a series of curvilinear grids in inertial coordinates, read from the solution beside it."""
    root = Element("Xdmf", Version="2.0")
    domain = SubElement(root, "Domain")
    SubElement(domain, "Information", Name="format_version", Value=str(layout.FORMAT_VERSION))
    series = SubElement(domain, "Grid", Name="transfer", GridType="Collection", CollectionType="Temporal")

    def link(parent: Element, entry: Entry, field: str) -> None:
        size = " ".join(map(str, entry.shape)) + (" 3" if layout.FIELDS[field][0] == 3 else "")
        item = SubElement(parent, "DataItem", Dimensions=size, NumberType="Float", Precision="8", Format="HDF")
        item.text = f"{layout.SOLUTION}:/{entry.group}{field}"

    # VTK keeps a series' first extent for all times, unless each grid is the block of a collection.
    unlike = len({entry.shape for entry in entries}) > 1
    for entry in entries:
        outer = (
            SubElement(series, "Grid", Name="leg", GridType="Collection", CollectionType="Spatial") if unlike else None
        )
        grid = SubElement(series if outer is None else outer, "Grid", Name="cloud", GridType="Uniform")
        SubElement(grid if outer is None else outer, "Time", Value=repr(float(entry.time_s)))
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=" ".join(map(str, entry.shape)))
        link(SubElement(grid, "Geometry", GeometryType="XYZ"), entry, layout.POSITION)
        for field, kind in ((layout.DENSITY, "Scalar"), (layout.VELOCITY, "Vector")):
            link(SubElement(grid, "Attribute", Name=field, AttributeType=kind, Center="Node"), entry, field)
    indent(root)
    return '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode") + "\n"
