"""Folders of images, as cameras and instruments write them."""

import struct
import tracemalloc
import zlib

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps, TiffImagePlugin
from torch.testing import assert_close

import torch_robot as tr
from torch_robot import _memory

RAMP = np.linspace(0, 1, 64, dtype=np.float32).reshape(8, 8)


@pytest.mark.parametrize(
    ("dtype", "black", "white", "ending"),
    [
        ("f", 0, 1, "tif"),
        ("f", 0, 255, "tif"),
        ("f", 0, 3e-4, "tif"),
        ("f", -1000, 3000, "tif"),
        ("H", 0, 4095, "png"),
        ("H", 0, 4095, "tif"),
        ("H", 0, 65535, "png"),
    ],
)
def test_deep_pixels_are_scaled_alike_across_the_folder(tmp_path, dtype, black, white, ending):
    pictures = np.stack([RAMP, RAMP / 4])
    for k, picture in enumerate(black + (white - black) * pictures):
        Image.fromarray(picture.astype(dtype)).save(tmp_path / f"{k}.{ending}")
    assert_close(tr.data.load(tmp_path)[:, 0], torch.from_numpy(pictures), atol=3e-4, rtol=0)


def test_twelve_bits_of_colour(tmp_path):
    def chunk(kind, content):
        body = kind + content
        return struct.pack(">I", len(content)) + body + struct.pack(">I", zlib.crc32(body))

    picture = np.stack([RAMP, 1 - RAMP, RAMP / 2], 2)
    rows = b"".join(b"\0" + row.tobytes() for row in (4095 * picture).astype(">u2"))
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0))
    content = head + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + content)
    np.testing.assert_allclose(tr.data.load(tmp_path)[0].permute(1, 2, 0), picture, atol=3e-4)


def test_pages_links_and_hidden_files(tmp_path, caplog):
    (folder := tmp_path / "data").mkdir()
    (elsewhere := tmp_path / "cats").mkdir()
    first, *others = (Image.new("L", (4, 4), shade) for shade in (0, 51, 102))
    first.save(folder / "a.tif", save_all=True, append_images=others)
    Image.new("L", (4, 4), 255).save(elsewhere / "b.png")
    (folder / "cats").symlink_to(elsewhere)
    (elsewhere / "loop").symlink_to(folder)
    for name in ("._a.tif", ".DS_Store", "broken.jpg"):
        (folder / name).write_bytes(b"junk")
    assert tr.data.load(folder)[:, 0, 0, 0].tolist() == pytest.approx([0, 0.2, 0.4, 1])
    assert "Skipped 1 files. Damaged: broken.jpg." in caplog.text


@pytest.mark.parametrize("ending", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_are_upright(tmp_path, orientation, ending):
    (exif := Image.Exif())[0x0112] = orientation
    Image.fromarray((255 * RAMP).astype("B")).save(path := tmp_path / f"a.{ending}", exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(path))) / 255
    np.testing.assert_allclose(tr.data.load(tmp_path)[0, 0], expected, atol=1e-6)


def test_a_mistyped_exif_tag(tmp_path):
    # An orientation, and a resolution that is text where a fraction belongs.
    tags = struct.pack("<HHII", 0x0112, 3, 1, 6) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)
    Image.new("L", (8, 8), 51).save(tmp_path / "a.jpg", exif=exif)
    assert tr.data.load(tmp_path).mean().item() == pytest.approx(0.2, abs=0.01)


def test_memory_is_the_tensor_and_little_more(tmp_path, monkeypatch):
    for k in range(100):
        Image.new("RGB", (256, 256), (k, 0, 0)).save(tmp_path / f"{k}.jpg")
    tr.data.load(tmp_path, image_size=2)
    tracemalloc.start()
    images = tr.data.load(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert images.nbytes < peak < 1.2 * images.nbytes
    monkeypatch.setattr(_memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "free_bytes", lambda device: images.nbytes - 1)
    with pytest.raises(ValueError, match="smaller image_size"):
        tr.data.load(tmp_path)


def test_an_error_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    monkeypatch.setattr(ImageOps, "fit", None)
    with pytest.raises(TypeError, match="not callable"):
        tr.data.load(tmp_path)


@pytest.mark.parametrize("spoilt", [1, 10])
@pytest.mark.parametrize(
    ("value", "tagged"),
    [(-9999, False), (-32767, False), (-3.4e38, False), (-5, True), (np.nan, True)],
)
def test_pixels_without_data_do_not_set_the_scale(tmp_path, caplog, value, tagged, spoilt):
    for k in range(10):
        pixels = RAMP.copy()
        pixels[0, 1] = value if k < spoilt else 0
        tags = {42113: str(value)} if tagged else {}
        Image.fromarray(pixels).save(tmp_path / f"{k}.tif", tiffinfo=tags)
    assert_close(tr.data.load(tmp_path)[:, 0, 1:], torch.from_numpy(RAMP[1:]).expand(10, 7, 8))
    assert f"{spoilt} of 10 images have pixels without data" in caplog.text


@pytest.mark.parametrize(
    "codes", [(-9999, -3.4e38), (-9999, 3.4e38), (-32768, -32767), (-999, -9999, -99999)]
)
def test_an_image_may_have_several_codes_for_no_data(tmp_path, caplog, codes):
    pixels = RAMP.copy()
    pixels[0, 1 : 1 + len(codes)] = codes
    Image.fromarray(pixels).save(tmp_path / "mosaic.tif")
    expected = np.where(pixels == RAMP, RAMP, RAMP.min())
    assert_close(tr.data.load(tmp_path)[0, 0], torch.from_numpy(expected))
    assert "1 of 1 images have pixels without data" in caplog.text


@pytest.mark.parametrize(
    "depths",
    [-1000 - 63 * RAMP, -9999 + 63 * RAMP, -1000 * (2 * RAMP).round(), -6300 * RAMP],
    ids=["deep", "from a code on", "three levels", "up to zero"],
)
def test_low_measurements_are_no_codes(tmp_path, caplog, depths):
    Image.fromarray(depths := depths.round()).save(tmp_path / "sea.tif")
    expected = (depths - depths.min()) / np.ptp(depths)
    assert_close(tr.data.load(tmp_path)[0, 0], torch.from_numpy(expected))
    assert "without data" not in caplog.text


def test_one_wild_image_does_not_set_the_scale(tmp_path, caplog):
    for k, factor in enumerate([1e6, 1, 1, 1, 0.5]):
        Image.fromarray(factor * RAMP).save(tmp_path / f"{k}.tif")
    assert tr.data.load(tmp_path).amax((1, 2, 3)).tolist() == [1e6, 1, 1, 1, 0.5]
    assert "outside 0 to 1: 0.tif." in caplog.text


@pytest.mark.parametrize(
    ("value", "logged"),
    [(9999, "2 of 3 images have nearly no contrast"), (np.nan, "NaN or infinite pixels, or none")],
)
def test_other_extreme_pixels_are_logged(tmp_path, caplog, value, logged):
    for k, pixels in enumerate([np.where(RAMP > 0.5, np.float32(value), RAMP), RAMP, RAMP]):
        Image.fromarray(pixels).save(tmp_path / f"{k}.tif")
    tr.data.load(tmp_path)
    assert logged in caplog.text


def test_smaller_pages_that_are_not_marked_are_logged(tmp_path, caplog):
    first, *others = (Image.new("L", (side, side)) for side in (256, 128, 256))
    first.save(tmp_path / "a.tif", save_all=True, append_images=others)
    assert len(tr.data.load(tmp_path)) == 3
    assert "1 of 3 images are smaller pages" in caplog.text


def test_overviews_of_a_tiff_are_no_samples(tmp_path):
    with TiffImagePlugin.AppendingTiffWriter(str(tmp_path / "a.tif"), new=True) as file:
        for side, role in ((16, 0), (8, 1), (4, 1), (16, 2)):
            Image.new("L", (side, side)).save(file, "TIFF", tiffinfo={254: role})
            file.newFrame()
    assert tr.data.load(tmp_path).shape == (2, 1, 16, 16)


@pytest.mark.parametrize("white", [255, 240])
def test_white_shapes_on_transparency_stay_visible(tmp_path, caplog, white):
    pixels = np.full((8, 8, 4), white, np.uint8)
    pixels[..., 3] = 255 * (RAMP > 0.5)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    np.testing.assert_allclose(tr.data.load(tmp_path)[0, 0], (RAMP > 0.5) * white / 255, 1e-6)
    assert "would be blank on white" in caplog.text


@pytest.mark.parametrize("dtype", ["B", "H"])
@pytest.mark.parametrize("turned", [False, True])
def test_strips_keep_their_shape_on_request(tmp_path, caplog, turned, dtype):
    strip = np.arange(4 * 44).reshape(4, 44).astype(dtype)
    (exif := Image.Exif())[0x0112] = 5 if turned else 1
    Image.fromarray(strip.T.copy() if turned else strip).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_allclose(
        tr.data.load(tmp_path, image_size=(4, 44))[0, 0], strip / 255, atol=1e-6
    )
    assert not caplog.text
    assert tr.data.load(tmp_path).shape == (1, 1, 4, 4)
    assert "lose over half their area to cropping" in caplog.text
    with pytest.raises(ValueError, match="image_size must be one number, or a height and a width"):
        tr.data.load(tmp_path, image_size=(1, 4, 44))
