"""Redraw the manual's pictures from the examples."""

import contextlib
import runpy
import shutil
import tempfile

from vtkmodules import vtkRenderingFreeType, vtkRenderingOpenGL2  # noqa: F401  (they register the renderer)
from vtkmodules.vtkIOImage import vtkPNGWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader
from vtkmodules.vtkRenderingAnnotation import vtkScalarBarActor
from vtkmodules.vtkRenderingCore import (
    vtkActor,
    vtkColorTransferFunction,
    vtkDataSetMapper,
    vtkRenderer,
    vtkRenderWindow,
    vtkWindowToImageFilter,
)

from scripts.doctables import DOCS, IMAGES


def _view(grid: object, name: str, colours: str) -> vtkRenderer:
    from matplotlib import colormaps

    low, high = grid.GetPointData().GetArray(name).GetRange()
    table = vtkColorTransferFunction()
    for step in range(17):
        table.AddRGBPoint(low + (high - low) * step / 16, *colormaps[colours](step / 16)[:3])
    mapper = vtkDataSetMapper(lookup_table=table, interpolate_scalars_before_mapping=True)
    mapper.SetInputData(grid)
    mapper.SetScalarModeToUsePointFieldData()
    mapper.SelectColorArray(name)
    actor = vtkActor(mapper=mapper)
    actor.GetProperty().SetEdgeVisibility(True)
    actor.GetProperty().SetEdgeOpacity(0.25)
    bar = vtkScalarBarActor(lookup_table=table, title=name, orientation=0, unconstrained_font_size=True)
    bar.SetVerticalTitleSeparation(14)
    bar.SetPosition(0.15, 0.02)
    bar.SetPosition2(0.7, 0.12)
    for text in (bar.GetTitleTextProperty(), bar.GetLabelTextProperty()):
        text.SetColor(0, 0, 0)
        text.SetFontSize(14)
        text.ShadowOff()
    renderer = vtkRenderer(background=(1, 1, 1))
    renderer.AddActor(actor)
    renderer.AddViewProp(bar)
    renderer.ResetCamera()
    renderer.GetActiveCamera().Zoom(1.6)
    renderer.GetActiveCamera().SetWindowCenter(0, -0.18)
    return renderer


def render(source: str, target: str) -> None:
    """A file's mean and std as VTK, the engine of ParaView, draws them."""
    reader = vtkXMLUnstructuredGridReader(file_name=source)
    reader.Update()
    window = vtkRenderWindow(size=(1000, 340), off_screen_rendering=True)
    for left, name, colours in ((0, "mean", "viridis"), (0.5, "std", "magma")):
        renderer = _view(reader.GetOutput(), name, colours)
        renderer.SetViewport(left, 0, left + 0.5, 1)
        window.AddRenderer(renderer)
    window.Render()
    image = vtkWindowToImageFilter(input=window)
    vtkPNGWriter(file_name=target, input_connection=image.GetOutputPort()).Write()


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    found = {
        name: runpy.run_path(str(DOCS.parent / "examples" / f"{name}.py"))
        for name in ("square", "gmsh_part", "exceedance", "flow_cell", "transient")
    }
    found["square"]["result"].plot("square.png")
    render("part.vtu", "part.png")
    for name in ("square", "part", "exceedance", "modes", "flow_cell", "transient"):
        shutil.copy(f"{name}.png", IMAGES)
