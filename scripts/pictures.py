"""Redraw the manual's pictures by running the code of its pages."""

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
    vtkTextActor,
    vtkWindowToImageFilter,
)

from scripts.doctables import DOCS, IMAGES, code_blocks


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
    bar = vtkScalarBarActor(lookup_table=table, orientation=0, unconstrained_font_size=True)
    bar.SetLabelFormat("%.3g")
    title = vtkTextActor(input=name, position=(230, 312))
    bar.SetPosition(0.15, 0.02)
    bar.SetPosition2(0.7, 0.12)
    for text in (title.GetTextProperty(), bar.GetLabelTextProperty()):
        text.SetColor(0, 0, 0)
        text.SetFontSize(14)
        text.ShadowOff()
        text.ItalicOff()
    renderer = vtkRenderer(background=(1, 1, 1))
    renderer.AddActor(actor)
    renderer.AddViewProp(bar)
    renderer.AddViewProp(title)
    renderer.ResetCamera()
    renderer.GetActiveCamera().Zoom(1.6)
    renderer.GetActiveCamera().SetWindowCenter(0, -0.06)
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


PAGES = {
    "../README.md": ["square"],
    "tutorial.md": ["exceedance"],
    "fields.md": ["modes"],
    "boundaries.md": ["flow_cell", "transient"],
    "files.md": ["names", "part"],
}

for page, pictures in PAGES.items():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(DOCS.parent / "examples" / "part.msh", folder)
        exec("\n".join(code_blocks(DOCS / page, "python")), {})
        if "part" in pictures:
            render("part.vtu", "part.png")
        for name in pictures:
            shutil.copy(f"{name}.png", IMAGES)

for name in ("cracked_plate", "aquifer", "microstructure", "fractional"):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(DOCS.parent / "examples" / f"{name}.py"))
        shutil.copy(f"{name}.png", IMAGES)
