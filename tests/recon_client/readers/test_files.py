import json
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK
import tifffile
from PIL import Image, ImageOps

from recon_client import InputError
from recon_client.readers.description import ScanFiles
from recon_client.readers.folder import from_files
from recon_client.readers.frames.registry import open_stack
from recon_client.readers.watch import watching

FRAMES = np.random.default_rng(0).integers(1, 60000, (12, 5, 8)).astype("u2")
DETECTOR = {"columns": 8, "rows": 5, "pixel_u_mm": 1, "pixel_v_mm": 1}


def files_in(folder, projections="", detector=DETECTOR, angles=None, encoding="utf-8", **more):
    scanner = {"source_axis_mm": 100, "source_detector_mm": 200, "detector": detector}
    spec = {"name": "é", "scanner": scanner, "angles_deg": angles or {"start": 0, "step": 30}}
    (folder / "scan.json").write_text(json.dumps(spec, indent=1, ensure_ascii=False), encoding, newline="\r\n")
    return ScanFiles(folder / projections, folder / "scan.json", **more)


def write_series(folder, name="p{}.tif", frames=FRAMES):
    for n, frame in enumerate(frames):
        tifffile.imwrite(folder / name.format(n), frame)


def played(files):
    return np.array([shot.pixels for shot in from_files(files, print).play()])


def test_a_messy_folder_of_tiffs(tmp_path):
    for n, frame in enumerate(FRAMES):
        name, compression = ("Proj{}.TIF", "proj{}.tiff")[n % 2].format(n), (None, "lzw", "zlib", "packbits")[n % 4]
        tifffile.imwrite(tmp_path / name, frame, byteorder="<>"[n % 3 % 2], compression=compression)
    for stray in ("._proj1.tif", "Thumbs.db", "notes.txt", "preview.png"):
        (tmp_path / stray).write_text("not a frame")
    (tmp_path / "proj99.tif").mkdir()
    np.testing.assert_array_equal(played(files_in(tmp_path)), FRAMES)


def test_pngs_of_sixteen_bits(tmp_path):
    for n, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(tmp_path / f"{n * 7.5 / 10}deg.png")
    np.testing.assert_array_equal(played(files_in(tmp_path, angles=list(range(12)))), FRAMES)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("s.npy", np.save),
        ("s.tif", tifffile.imwrite),
        ("s.tif", lambda path, frames: tifffile.imwrite(path, frames, imagej=True, truncate=True)),
    ],
)
def test_a_stack_in_one_file(tmp_path, name, write):
    write(tmp_path / name, FRAMES)
    for where in (name, ""):
        np.testing.assert_array_equal(played(files_in(tmp_path, where)), FRAMES)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_sinogram(tmp_path, transpose):
    tifffile.imwrite(tmp_path / "s.tif", FRAMES[:, 0].T if transpose else FRAMES[:, 0])
    frames = played(files_in(tmp_path, "s.tif", DETECTOR | {"rows": 1, "transpose": transpose}))
    np.testing.assert_array_equal(frames.reshape(12, 8), FRAMES[:, 0])


def test_darks_and_flats_among_the_projections(tmp_path):
    for name, count in (("p{}.tif", 12), ("dark{}.tif", 1), ("flat{}.tif", 6)):
        write_series(tmp_path, name, FRAMES[:count])
    with pytest.raises(InputError, match="two series"):
        played(files_in(tmp_path))
    source = from_files(files_in(tmp_path, darks=tmp_path / "dark0.tif", flats=tmp_path / "flat*"), print)
    assert [shot.kind for shot in source.play()] == ["dark"] + ["flat"] * 6 + ["view"] * 12
    assert (source.spec["signal"], source.spec["scan"]) == ({"kind": "intensity"}, {"views": 12, "arc_deg": 330})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_spec_as_windows_saves_it(tmp_path, encoding):
    write_series(tmp_path)
    assert from_files(files_in(tmp_path, encoding=encoding), print).spec["name"] == "é"


@pytest.mark.parametrize(
    ("spoil", "options", "said"),
    [
        (lambda path: None, {"angles": [0, 1]}, "12 views in the files, but the list of angles_deg has 2"),
        (lambda path: None, {"encoding": "cp1252"}, "line 2 is not valid UTF-8"),
        (lambda path: None, {"detector": DETECTOR | {"transpose": True}}, "transpose"),
        (lambda path: path.unlink(), {}, "from 'p6.tif' to 'p8.tif'"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), {}, "'p7.tif': it is cut short"),
        (lambda path: path.write_text("text"), {}, "'p7.tif': it cannot be read"),
        (lambda path: tifffile.imwrite(path, FRAMES[0, :4]), {}, "'p7.tif': its frames are 4 x 8"),
    ],
)
def test_faults_are_named_before_anything_is_sent(tmp_path, spoil, options, said):
    write_series(tmp_path)
    spoil(tmp_path / "p7.tif")
    with pytest.raises(InputError, match=said):
        from_files(files_in(tmp_path, **options), print)


def test_watching_never_sends_half_a_file_and_keeps_the_angles_past_a_lost_one(tmp_path):
    write_series(tmp_path, "../whole{}.tif")

    def scanner():
        for n in (0, 1, 3, 2, 4, 6):
            content = (tmp_path / f"../whole{n}.tif").read_bytes()
            with (tmp_path / f"p{n}.tif").open("wb", buffering=0) as file:
                file.write(content[:-30] + bytes(30 if n == 4 else 0))  # one is allocated first, and filled later
                time.sleep(0.8 if n == 1 else 0.1)
                file.seek(len(content) - 30)
                file.write(content[-30:])

    writer = threading.Thread(target=scanner)
    writer.start()
    shots = list(watching(files_in(tmp_path), print, idle_s=1.5).play())
    writer.join()
    assert [shot.fields["angle_deg"] for shot in shots] == [0, 30, 60, 90, 120, 180]
    np.testing.assert_array_equal([shot.pixels for shot in shots], FRAMES[[0, 1, 2, 3, 4, 6]])


@pytest.mark.parametrize("names", [("s", "s_1", "s_2", "s_3"), ("p1", "p2", "p4", "p5")])
def test_watching_pairs_every_file_that_is_there_with_its_listed_angle(names, tmp_path):
    for name, pixels in zip(names, FRAMES, strict=False):
        tifffile.imwrite(tmp_path / f"{name}.tif", pixels)
    (table := tmp_path / "angles.txt").write_text("0\n10\n30\n40\n")
    shots = list(watching(replace(files_in(tmp_path), angles=table), print, idle_s=1).play())
    assert [shot.fields["angle_deg"] for shot in shots] == [0, 10, 30, 40]
    np.testing.assert_array_equal([shot.pixels for shot in shots], FRAMES[:4])


@pytest.mark.parametrize(
    "names",
    [
        [f"p_{n}" for n in range(-180, 180, 30)],
        [f"p{n:+.1f}deg" for n in np.arange(-9, 9, 1.5)],
        [f"p--{n}" for n in range(6, 0, -1)] + [f"p-{n}" for n in range(6)],
        [f"p-{n}" for n in range(12)],
        [f"scan.{n}" for n in range(1, 13)],
        [f"scan_2.{n}" for n in range(1, 13)],
        [f"p_{10 * n:04}_80kV" for n in range(12)],
        [f"p_{n}_{(200 + 30 * n) % 360}deg" for n in range(12)],
        [f"t{n // 4}_p{n % 4}" for n in range(12)],
        ["s", *(f"s_{n}" for n in range(1, 12))],
    ],
    ids=lambda names: names[-1],
)
def test_frames_go_by_the_number_that_changes_and_a_hole_is_refused(tmp_path, names):
    for name, frame in zip(names, FRAMES, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    np.testing.assert_array_equal(played(files_in(tmp_path)), FRAMES)
    (tmp_path / f"{names[5]}.tif").unlink()
    if not names[0].startswith("t"):
        with pytest.raises(InputError, match="missing"):
            played(files_in(tmp_path))


def test_a_table_pairs_by_name_and_gives_every_key(tmp_path):
    for n, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"a{n * 7 % 12}_b{-n * 5 % 24}.tif", frame)
    rows = "".join(f"{30 * n};D:\\scan\\A{n * 7 % 12}_b{-n * 5 % 24}.tif;{n},5;900\n" for n in range(12))
    (tmp_path / "views.csv").write_text(f"Angle;File;Table (mm);air\n{rows}")
    files = replace(files_in(tmp_path), angles=tmp_path / "views.csv")
    np.testing.assert_array_equal(played(files), FRAMES)
    assert list(from_files(files, print).play())[2].fields == {"angle_deg": 60, "table_mm": 2.5, "air": 900}
    (tmp_path / "a7_b19.tif").unlink()
    with pytest.raises(InputError, match="not there"):
        played(files)


def test_names_with_two_orders_are_refused(tmp_path):
    for n, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"a{10 * n}_b{200 - 5 * n}.tif", frame)
    with pytest.raises(InputError, match="two ways"):
        played(files_in(tmp_path))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiffs_orientation_as_pillow_reads_it(tmp_path, orientation):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], extratags=[(274, "H", 1, orientation)])
    picture = Image.fromarray(FRAMES[0])
    picture.getexif()[274] = orientation
    stack, expected = open_stack(tmp_path / "a.tif"), np.array(ImageOps.exif_transpose(picture))
    assert stack.shape == expected.shape
    np.testing.assert_array_equal(next(stack.frames()), expected)


def test_min_is_white_and_a_palette(tmp_path):
    small = (FRAMES[0] >> 8).astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", 65535 - FRAMES[0], photometric="miniswhite")
    tifffile.imwrite(tmp_path / "b.tif", 255 - small, colormap=np.tile(np.arange(65535, -1, -257).astype("u2"), (3, 1)))
    for name, expected in (("a.tif", FRAMES[0]), ("b.tif", small)):
        np.testing.assert_array_equal(next(open_stack(tmp_path / name).frames()), expected)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("suffix", ["mha", "mhd", "nrrd", "nhdr"])
def test_stacks_as_itk_writes_them(tmp_path, suffix, compressed):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(FRAMES), tmp_path / f"s.{suffix}", compressed)
    np.testing.assert_array_equal(played(files_in(tmp_path)), FRAMES)


def test_raw_frames_need_their_type_where_it_is_in_doubt(tmp_path):
    for n, frame in enumerate(FRAMES):
        (tmp_path / f"p{n}.raw").write_bytes(frame.astype(">f4").tobytes())
    files = files_in(tmp_path)
    with pytest.raises(InputError, match="wider type"):
        played(files)
    files.spec.write_text(
        json.dumps(json.loads(files.spec.read_text()) | {"raw": {"dtype": "float32", "byte_order": "big"}})
    )
    np.testing.assert_array_equal(played(files), FRAMES)
