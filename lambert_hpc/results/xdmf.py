"""The XDMF description through which ParaView and VisIt read solution.h5."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from lambert_hpc.arrays import Triple
from lambert_hpc.results import layout


def describe(shape: Triple, times_s: dict[int, float]) -> str:
    """The snapshots with these numbers, as curvilinear grids in inertial coordinates. The file's path is relative."""
    root = Element("Xdmf", Version="2.0")
    domain = SubElement(root, "Domain")
    SubElement(domain, "Information", Name="format_version", Value=str(layout.FORMAT_VERSION))
    series = SubElement(domain, "Grid", Name="transfer", GridType="Collection", CollectionType="Temporal")
    dimensions = " ".join(map(str, shape))

    def link(parent: Element, snapshot: int, field: str) -> None:
        size = dimensions + (" 3" if layout.FIELDS[field][0] == 3 else "")
        item = SubElement(parent, "DataItem", Dimensions=size, NumberType="Float", Precision="8", Format="HDF")
        item.text = f"{layout.SOLUTION}:/{layout.dataset(snapshot, field)}"

    for snapshot, time_s in times_s.items():
        grid = SubElement(series, "Grid", Name="cloud", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(time_s)))
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=dimensions)
        link(SubElement(grid, "Geometry", GeometryType="XYZ"), snapshot, layout.POSITION)
        for field, kind in ((layout.DENSITY, "Scalar"), (layout.VELOCITY, "Vector")):
            link(SubElement(grid, "Attribute", Name=field, AttributeType=kind, Center="Node"), snapshot, field)
    indent(root)
    return '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode") + "\n"
