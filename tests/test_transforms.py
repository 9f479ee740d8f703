import numpy as np
import PIL.Image
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from semiblind import InputError, PowerLawPSF
from semiblind.transforms import Blur, Deconvolve
from tests.imaging.reference import blur, power_law

PSF = PowerLawPSF((32, 40), alpha=0.7, beta=[2.5, 2])


def test_images_change_and_masks_boxes_and_labels_do_not(rng):
    pixels = rng.integers(0, 255, (3, 16, 20), "u1")
    sample = {
        "image": tv_tensors.Image(pixels),
        "video": tv_tensors.Video(pixels[None]),
        "mask": tv_tensors.Mask(pixels[0] > 99),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 5, 6]], format="XYXY", canvas_size=(16, 20)),
        "labels": torch.tensor([3]),
    }
    blurred = Blur(PSF)(sample)
    restored = Deconvolve(PSF)(blurred)

    expected = blur(pixels, power_law((32, 40), 0.7, [2.5, 2]), "reflect")
    np.testing.assert_allclose(blurred["image"], expected, atol=1e-3)
    for name in ("image", "video"):
        assert type(restored[name]) is type(sample[name])
        np.testing.assert_allclose(restored[name], sample[name], atol=1e-2)
    assert all(restored[name] is sample[name] for name in ("mask", "boxes", "labels"))


class Frames(torch.utils.data.Dataset):
    def __init__(self, images, transform):
        self.images, self.transform = images, transform

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.transform(self.images[index])


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_they_work_in_a_data_loader_with_workers(rng):
    images = torch.tensor(rng.random((4, 1, 16, 20))).float()
    pipeline = v2.Compose([Blur(PSF), Deconvolve(PSF)])
    batches = DataLoader(Frames(images, pipeline), batch_size=2, num_workers=2, timeout=120)
    torch.testing.assert_close(torch.cat(list(batches)), images, atol=1e-4, rtol=0)


def test_a_loaded_state_takes_effect(rng):
    image = torch.tensor(rng.random((1, 16, 20)))
    first, second = (Deconvolve(power_law((9, 9), alpha)) for alpha in (0.9, 0.6))
    first(image)
    first.load_state_dict(second.state_dict())
    assert torch.equal(first(image), second(image))


@pytest.mark.parametrize("image", [PIL.Image.new("L", (8, 8)), np.ones((8, 8))])
def test_an_image_that_is_no_tensor_is_refused(image):
    with pytest.raises(InputError, match="ToImage"):
        Blur(PSF)(image)
