"""Look-alikes of scanners' descriptions, for one small scan: 100 and 250 mm, 64 x 40 pixels of 0.5 mm, 90 views."""

NIKON = """[XTekCT]
Name=gear
SrcToObject=100
SrcToDetector=250
DetectorPixelsX=64
DetectorPixelsY=40
DetectorPixelSizeX=0.5
DetectorPixelSizeY=0.5
ObjectOffsetX=-0.3
ObjectRoll=1.5
Scattering=0.02
WhiteLevel=50000
Projections=90
InitialAngle=40
AngularStep=4
"""
BRUKER = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=9.0
[Acquisition]
Filename Prefix=gear~00
Number Of Files=  90
Number Of Rows=  40
Number Of Columns= 64
Optical Axis (line)=  23
Camera to Source (mm)=250.0
Object to Source (mm)=100.0
Image Pixel Size (um)=200.0
Rotation Step (deg)=4.000
Rotation Direction=CC
Scanning Trajectory=ROUND
"""
PHOENIX = """[Geometry]
FDD=250
FOD=100
VoxelSizeX=0.2
VoxelSizeY=0.2
cy=17.5
[CT]
NumberImages=90
RotationSector=360
[Image]
DimX=64
DimY=40
FreeRay=50000
"""
TESCAN = """[Camera settings]
Columns = 64
Rows = 40
[Acquisition settings]
projs_per_360 = 90
[Data set settings]
number projections = "90"
basename = "scan_"
[CT-parameters IN]
Start angle = "0.000000"
Last angle = "360.000000"
SOD = "100.0"
SDD = "250.0"
COR = "34.5"
HC = "32.0"
VC = "22.0"
Pixel size = "0.500000"
"""
