import ij.CompositeImage;
import ij.ImagePlus;
import ij.io.Opener;
import ij.plugin.FolderOpener;
import ij.process.LUT;
import java.io.BufferedOutputStream;
import java.io.DataOutputStream;
import java.io.File;
import java.io.FileOutputStream;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.HexFormat;
import java.util.Scanner;
import loci.common.DebugTools;
import loci.formats.MetadataTools;
import ome.units.quantity.Length;

/**
 * Answers lines of "viewer, file, scratch file", separated by tabs. An answer is lines of a key and
 * its values, then an empty line. The pixels go to the scratch file, in the order tczyx.
 */
public class Viewer {
    static final PrintStream answers = new PrintStream(System.out, true, StandardCharsets.UTF_8);

    public static void main(String[] arguments) throws Exception {
        System.setOut(System.err);
        DebugTools.setRootLevel("ERROR");
        var requests = new Scanner(System.in, StandardCharsets.UTF_8);
        while (requests.hasNextLine()) {
            String[] request = requests.nextLine().split("\t");
            try (var pixels = new DataOutputStream(new BufferedOutputStream(new FileOutputStream(request[2])))) {
                if (request[0].equals("imagej")) {
                    imagej(request[1], pixels);
                } else {
                    bioformats(request[1], pixels);
                }
            } catch (Exception error) {
                say("error", error);
            }
            answers.println();
        }
        System.exit(0);
    }

    static void say(String key, Object... values) {
        answers.print(key);
        for (Object value : values) {
            answers.print("\t" + String.valueOf(value).split("\n", -1)[0]);
        }
        answers.println();
    }

    static void imagej(String path, DataOutputStream pixels) throws Exception {
        ImagePlus image = new File(path).isDirectory() ? FolderOpener.open(path) : new Opener().openImage(path);
        var size = image.getCalibration();
        int channels = image.getNChannels(), depth = image.getNSlices();
        say("shape", image.getNFrames(), channels, depth, image.getHeight(), image.getWidth());
        say("bits", image.getBitDepth());
        say("voxel", size.pixelDepth, size.pixelHeight, size.pixelWidth);
        say("units", size.getZUnit(), size.getYUnit(), size.getXUnit());
        say("position", size.getZ(0), size.getY(0), size.getX(0));
        say("interval", size.frameInterval, size.getTimeUnit());
        say("mode", image instanceof CompositeImage composite ? composite.getModeAsString() : "");
        for (int c = 1; c <= channels; c++) {
            say("names", image.getStack().getSliceLabel(c));
        }
        for (LUT table : image.getLuts()) {
            say("tables", HexFormat.of().formatHex(table.getBytes()));
            say("ranges", size.getCValue(table.min), size.getCValue(table.max));
        }
        for (int n = 0; n < image.getStackSize(); n++) {
            int index = image.getStackIndex(n / depth % channels + 1, n % depth + 1, n / depth / channels + 1);
            var plane = image.getStack().getProcessor(index);
            for (int i = 0; i < plane.getPixelCount(); i++) {
                pixels.writeDouble(image.getBitDepth() == 24 ? plane.get(i) & 0xFFFFFF : size.getCValue(plane.getf(i)));
            }
        }
    }

    static void bioformats(String path, DataOutputStream pixels) throws Exception {
        var ome = MetadataTools.createOMEXMLMetadata();
        try (var reader = new loci.formats.ImageReader()) {
            reader.setMetadataStore(ome);
            reader.setFlattenedResolutions(false);
            reader.setId(path);
            int channels = reader.getEffectiveSizeC(), depth = reader.getSizeZ();
            say("format", reader.getFormat());
            say("shape", reader.getSizeT(), channels, depth, reader.getSizeY(), reader.getSizeX());
            for (Length step : new Length[] {
                ome.getPixelsPhysicalSizeZ(0), ome.getPixelsPhysicalSizeY(0), ome.getPixelsPhysicalSizeX(0)
            }) {
                say("voxel", step == null ? null : step.value());
                say("units", step == null ? null : step.unit().getSymbol());
            }
            var interval = ome.getPixelsTimeIncrement(0);
            if (interval != null) {
                say("interval", interval.value(), interval.unit().getSymbol());
            }
            if (ome.getPlaneCount(0) > 0 && ome.getPlanePositionX(0, 0) != null) {
                say("position", ome.getPlanePositionY(0, 0).value(), ome.getPlanePositionX(0, 0).value());
            }
            for (int c = 0; c < channels; c++) {
                var colour = ome.getChannelColor(0, c);
                say("names", ome.getChannelName(0, c));
                say("colours", colour == null ? null : "#%06X".formatted(colour.getValue() >>> 8));
            }
            for (int level = 0; level < reader.getResolutionCount(); level++) {
                reader.setResolution(level);
                for (int n = 0; n < reader.getImageCount(); n++) {
                    pixels.write(reader.openBytes(reader.getIndex(n % depth, n / depth % channels, n / depth / channels)));
                }
            }
        }
    }
}
