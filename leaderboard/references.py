"""The papers that tables cite."""

from collections.abc import Iterable
from typing import NamedTuple

import bokehbench


class Reference(NamedTuple):
    author: str
    title: str
    venue: str
    year: int
    url: str = ""
    kind: str = "inproceedings"


_TOG = "ACM Transactions on Graphics"
REFERENCES = {
    "bokehbench": Reference(
        "{The bokehbench contributors}",
        "bokehbench: A Benchmark for Bokeh Rendering",
        f"Software, release {bokehbench.__version__}",
        2026,
        kind="misc",
    ),
    "wadhwa2018synthetic": Reference(
        "Wadhwa, N. and others",
        "Synthetic Depth-of-Field with a Single-Camera Mobile Phone",
        _TOG,
        2018,
        "https://arxiv.org/abs/1806.04171",
        "article",
    ),
    "zhang2019synthetic": Reference(
        "Zhang, X. and Matzen, K. and Nguyen, V. and Yao, D. and Zhang, Y. and Ng, R.",
        "Synthetic Defocus and Look-Ahead Autofocus for Casual Videography",
        _TOG,
        2019,
        "https://arxiv.org/abs/1905.06326",
        "article",
    ),
    "busam2019sterefo": Reference(
        "Busam, Benjamin and Hog, Matthieu and McDonagh, Steven and Slabaugh, Gregory",
        "SteReFo: Efficient Image Refocusing with Stereo Vision",
        "ICCV Workshops",
        2019,
        "https://arxiv.org/abs/1909.13395",
    ),
    "wang2018deeplens": Reference(
        "Wang, Lijun and Shen, Xiaohui and Zhang, Jianming and Wang, Oliver and Lin, Zhe and Hsieh, Chih-Yao and "
        "Kong, Sarah and Lu, Huchuan",
        "DeepLens: Shallow Depth of Field from a Single Image",
        _TOG,
        2018,
        "https://arxiv.org/abs/1810.08100",
        "article",
    ),
    "xiao2018deepfocus": Reference(
        "Xiao, Lei and Kaplanyan, Anton and Fix, Alexander and Chapman, Matt and Lanman, Douglas",
        "DeepFocus: Learned Image Synthesis for Computational Displays",
        _TOG,
        2018,
        "https://doi.org/10.1145/3272127.3275032",
        "article",
    ),
    "peng2022mpib": Reference(
        "Peng, Juewen and Zhang, Jianming and Luo, Xianrui and Lu, Hao and Xian, Ke and Cao, Zhiguo",
        "MPIB: An MPI-Based Bokeh Rendering Framework for Realistic Partial Occlusion Effects",
        "ECCV",
        2022,
        "https://arxiv.org/abs/2207.08403",
    ),
    "peng2022bokehme": Reference(
        "Peng, Juewen and Cao, Zhiguo and Luo, Xianrui and Lu, Hao and Xian, Ke and Zhang, Jianming",
        "BokehMe: When Neural Rendering Meets Classical Rendering",
        "CVPR",
        2022,
        "https://arxiv.org/abs/2206.12614",
    ),
    "wang2004ssim": Reference(
        "Wang, Z. and Bovik, A. C. and Sheikh, H. R. and Simoncelli, E. P.",
        "Image Quality Assessment: From Error Visibility to Structural Similarity",
        "IEEE Transactions on Image Processing",
        2004,
        "https://doi.org/10.1109/TIP.2003.819861",
        "article",
    ),
    "zhang2018perceptual": Reference(
        "Zhang, Richard and Isola, Phillip and Efros, Alexei A. and Shechtman, Eli and Wang, Oliver",
        "The Unreasonable Effectiveness of Deep Features as a Perceptual Metric",
        "CVPR",
        2018,
    ),
    "andersson2020flip": Reference(
        r"Andersson, Pontus and Nilsson, Jim and Akenine-M{\"o}ller, Tomas and Oskarsson, Magnus and "
        r"{\AA}str{\"o}m, Kalle and Fairchild, Mark D.",
        "FLIP: A Difference Evaluator for Alternating Images",
        "Proceedings of the ACM on Computer Graphics and Interactive Techniques",
        2020,
        kind="article",
    ),
    "ding2020iqa": Reference(
        "Ding, Keyan and Ma, Kede and Wang, Shiqi and Simoncelli, Eero P.",
        "Image Quality Assessment: Unifying Structure and Texture Similarity",
        "CoRR",
        2020,
        "https://arxiv.org/abs/2004.07728",
        "article",
    ),
    "ranftl2021dpt": Reference(
        r"Ranftl, Ren{\'e} and Bochkovskiy, Alexey and Koltun, Vladlen",
        "Vision Transformers for Dense Prediction",
        "ICCV",
        2021,
        "https://arxiv.org/abs/2103.13413",
    ),
}
_VENUE_FIELDS = {"inproceedings": "booktitle", "article": "journal", "misc": "howpublished"}


def bibtex(keys: Iterable[str]) -> str:
    entries = []
    for key in dict.fromkeys(keys):
        one = REFERENCES[key]
        fields = {"author": one.author, "title": f"{{{one.title}}}", _VENUE_FIELDS[one.kind]: one.venue}
        fields |= {"year": str(one.year), "url": one.url}
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        entries.append(f"@{one.kind}{{{key},\n{lines}}}\n")
    return "\n".join(entries)
